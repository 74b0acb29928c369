function [states, inputs] = plant_sizes(model)
    % PLANT_SIZES The numbers of states and inputs of a plant. Anything that cannot be a plant is an error.

    if isa(model, 'MLDSystem')
        error('mptbridge:mld', 'The plant is an MLD system. Give its toPWA() with ''Plant''.');
    end
    is_struct = isstruct(model) && all(isfield(model, {'A', 'B'}));
    % A subclass may move otherwise than its matrices say.
    is_known = any(strcmp(class(model), {'LTISystem', 'ULTISystem', 'PWASystem'}));
    if numel(model) ~= 1 || ~(is_struct || is_known)
        error('mptbridge:plant', ...
              'Cannot use this %s as a plant. Give an LTISystem, a PWASystem or a struct with A, B, Ts.', ...
              class(model));
    end
    % Cells hold the modes of a PWASystem, or the vertices of a ULTISystem.
    A = mptbridge.internal.vertex_pages(model.A, 'A', @(first) size(first, 1) * [1, 1]);
    states = size(A, 1);
    if isempty(model.B) || (iscell(model.B) && isempty(model.B{1}))
        error('mptbridge:plant', 'The plant has no input for the controller to act on. Give one with a B.');
    end
    inputs = size(mptbridge.internal.vertex_pages(model.B, 'B', @(first) [states, size(first, 2)]), 2);
end
