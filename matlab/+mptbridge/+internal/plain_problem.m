function problem = plain_problem(source, plant, Ts)
    % PLAIN_PROBLEM The variables of a problem file: the law and its models, apart. Python closes the loop.
    %   PLANT is [] for the one that SOURCE holds. Ts is the user's sampling time, and may be [].

    mptbridge.internal.require_mpt();
    models = {};
    origin = 'the controller''s model';
    % A subclass may close the loop otherwise, and is left for read_law to refuse.
    if strcmp(class(source), 'ClosedLoop') && numel(source) == 1 %#ok<STISA>
        [models, source, origin] = deal({source.system}, source.controller, 'the closed loop''s system');
    end
    law = mptbridge.internal.read_law(source);
    if ~isempty(law.model)
        models{end + 1} = law.model;
    end
    if ~isempty(plant)
        [models, origin] = deal([{plant}, models], ['the given ' class(plant)]);
    elseif isempty(models)
        error('mptbridge:plant', 'This control law comes without a plant. Give one with ''Plant''.');
    end
    [states, inputs] = mptbridge.internal.plant_sizes(models{1});
    require_fit(law, states, inputs);
    if isscalar(models) && isstruct(plant) && isempty(Ts) && (~isfield(plant, 'Ts') || isempty(plant.Ts))
        error('mptbridge:plant', 'The plant needs Ts: its sampling time, or 0 for continuous time.');
    end

    problem = struct('format', 'mptbridge-problem', 'version', 3, 'source_plant', origin);
    problem.H = vertcat(law.regions{:});
    problem.rows = cellfun(@(region) size(region, 1), law.regions);
    moves = cellfun(@(move) move(1:inputs, :), law.moves, 'UniformOutput', false);
    moves = cat(3, moves{:});
    [problem.F, problem.g] = deal(moves(:, 1:end - 1, :), reshape(moves(:, end, :), inputs, []));
    if ~isempty(law.costs)
        [problem.cost_H, problem.cost_F, problem.cost_g] = deal(law.costs.H, law.costs.F, law.costs.g);
    end
    plain = cellfun(@(model) mptbridge.internal.plain_model(model), models, 'UniformOutput', false);
    extras = rmfield(law.extras, 'dims');
    problem.models = struct('plant', plain(1), 'others', {plain(2:end)}, 'extras', {extras});
    [problem.check_x, problem.check_u] = mptbridge.internal.own_evaluations(law, inputs);
end

function require_fit(law, states, inputs)
    own = law.n - sum([law.extras.size] .* [law.extras.steps]);
    planned = min(cellfun(@(move) size(move, 1), law.moves));
    if states ~= own && states ~= law.n
        error('mptbridge:plant', ...
              ['The plant has %d states, but the controller acts on %d. Give a plant that fits, or one ' ...
               'on the whole state of the regions, with references and previous inputs.'], states, own);
    elseif any(law.nu) && law.nu ~= inputs
        error('mptbridge:plant', 'The plant has %d inputs and the controller %d. Give a plant that fits.', ...
              inputs, law.nu);
    elseif planned < inputs || (~any(law.nu) && mod(planned, inputs) ~= 0)
        error('mptbridge:plant', ...
              'The plant has %d inputs, but the law plans %d values. Give a plant that fits.', ...
              inputs, planned);
    end
end
