function [states, inputs] = plant_sizes(model)
    % PLANT_SIZES The numbers of states and inputs of a plant. Anything that cannot be a plant is an error.

    if isa(model, 'MLDSystem')
        error('mptbridge:mld', 'The plant is an MLD system. Give its toPWA() with ''Plant''.');
    end
    is_struct = isstruct(model) && all(isfield(model, {'A', 'B'}));
    % A subclass may move otherwise than its matrices say.
    if numel(model) ~= 1 || ~(is_struct || any(strcmp(class(model), {'LTISystem', 'ULTISystem', 'PWASystem'})))
        error('mptbridge:plant', ...
              'Cannot use this %s as a plant. Give an LTISystem, a PWASystem or a struct with A, B, Ts.', ...
              class(model));
    end
    % Cells hold the modes of a PWASystem, or the vertices of a ULTISystem.
    [A, B] = deal(as_cell(model.A), as_cell(model.B));
    [states, inputs] = deal(size(A{1}, 1), size(B{1}, 2));
    if isempty(B{1})
        error('mptbridge:plant', 'The plant has no input for the controller to act on. Give one with a B.');
    end
    require_matrices('A', A, [states, states]);
    require_matrices('B', B, [states, inputs]);
end

function matrices = as_cell(matrices)
    if ~iscell(matrices) || isempty(matrices)
        matrices = {matrices};
    end
end

function require_matrices(name, matrices, wanted)
    fits = @(M) isnumeric(M) && isreal(M) && isequal(size(M), wanted) && all(isfinite(M(:)));
    if ~all(cellfun(fits, matrices(:)))
        error('mptbridge:plant', 'The plant''s %s must be %d x %d finite real numbers.', ...
              name, wanted(1), wanted(2));
    end
end
