function problem = plain_problem(source, plant)
    % PLAIN_PROBLEM The variables of a problem file. PLANT is [] for the one that SOURCE holds.

    mptbridge.internal.require_mpt();
    if isa(source, 'ClosedLoop') && numel(source) == 1
        if isempty(plant)
            plant = source.system;
        end
        source = source.controller;
    end
    law = mptbridge.internal.read_law(source);
    if isempty(plant)
        plant = law.model;
    end
    if isempty(plant)
        error('mptbridge:plant', 'This control law comes without a plant. Give one with ''Plant''.');
    end
    plant = mptbridge.internal.read_plant(plant, law.Ts);
    refuse_unknown_gaps(law, plant);
    modes = mptbridge.internal.extend_modes(plant, law);

    problem = mptbridge.internal.close_loop(law, modes);
    problem.format = 'mptbridge-problem';
    problem.version = 1;
    problem.Ts = plant.Ts;
    [problem.check_x, moves, successors] = mptbridge.internal.own_evaluations(law, modes);
    if isscalar(modes)
        problem.check_u = moves;
    else
        problem.check_next = successors;
    end
end

function refuse_unknown_gaps(law, plant)
    % Where a region's input leaves the plant's domain, the region is cut away, and one that overlaps it
    % would seem to be in force. A controller respects the domain of its own model, but maybe no other.
    guards = {plant.modes.guard};
    limits_input = any(cellfun(@(guard) any(any(guard(:, plant.nx + 1:end - 1))), guards));
    if ~limits_input || isempty(law.costs) || (isa(law.unions, 'PolyUnion') && numel(law.unions) == 1)
        return
    end
    if isa(law.model, 'PWASystem') || (isa(law.model, 'LTISystem') && ~isa(law.model, 'ULTISystem'))
        own = mptbridge.internal.read_plant(law.model, law.Ts);
        if isequal({own.modes.guard}, guards)
            return
        end
    end
    error('mptbridge:plant', ...
          ['The regions may overlap, and the plant''s domain limits the input in a way that the ' ...
           'controller does not know. Save the two to .mat files, and give verify their names.']);
end
