function [states, moves] = own_evaluations(law, inputs)
    % OWN_EVALUATIONS States spread over the regions, with MPT3's first move at each.
    %   One column a state. NaN stands for a state outside the domain.

    states = zeros(law.n, 0);
    if ~isempty(law.controller) || (isa(law.unions, 'PolyUnion') && ~isempty(law.costs))
        states = inner_states(law.regions, 20);
    end
    moves = NaN(inputs, size(states, 2));
    for j = 1:size(states, 2)
        [plan, feasible] = planned_moves(law, states(:, j));
        if feasible
            moves(:, j) = plan(1:inputs);
        end
    end
end

function states = inner_states(regions, most)
    n = size(regions{1}, 2) - 1;
    states = zeros(n, 0);
    for i = unique(round(linspace(1, numel(regions), most)))
        region = Polyhedron(regions{i}(:, 1:n), regions{i}(:, end));
        ball = region.chebyCenter();
        if numel(ball.x) == n && all(isfinite(ball.x)) && ball.r > 1e-6
            % Off the centre, where a symmetric law is 0 whatever its gain; and not by the user's rand.
            direction = cos(i + (1:n)');
            states(:, end + 1) = ball.x + min(ball.r, 1e3) / 2 * direction / norm(direction); %#ok<AGROW>
        end
    end
end

function [plan, feasible] = planned_moves(law, z)
    controller = law.controller;
    % evaluate refuses a controller whose horizon is unset, or does not fit a trimmed law.
    if isempty(controller) || ~isequal(controller.N * controller.nu, size(law.moves{1}, 1))
        [plan, feasible] = feval(law.unions, z, 'primal', 'tiebreak', 'obj');
    else
        parts = mat2cell(z, [controller.nx, arrayfun(@(extra) prod(extra.dims), law.extras(:)')], 1);
        extras = cell(2, numel(law.extras));
        for k = 1:numel(law.extras)
            extras(:, k) = {law.extras(k).name; reshape(parts{k + 1}, law.extras(k).dims)};
        end
        [plan, feasible] = controller.evaluate(parts{1}, extras{:});
    end
    plan = plan(:);
end
