function [proven, info] = check(source, varargin)
    % CHECK Test whether a set of your own is invariant, or repeat a result's proofs.
    %   proven = mptbridge.check(ctrl, P) is true only if it is proven that no
    %   state of P ever leaves P or the controller's regions, or breaks a limit.
    %   P is a Polyhedron, an array or a PolyUnion of them, a struct with A and
    %   b, or a .mat file.
    %
    %   [proven, info] = mptbridge.check(ctrl, P) also returns info.invariant: 1,
    %   0 with a run that leaves in info.counterexample, or [] if undecided.
    %
    %   mptbridge.check(ctrl, P, Name, Value, ...) takes the options by which
    %   mptbridge.verify loads a controller and states its limits and
    %   uncertainty, and Quiet. Output writes the result of a proof.
    %
    %   [proven, info] = mptbridge.check('set.mat') repeats the proofs in a result
    %   file, with no search. proven is true if they hold, and any initial
    %   states are safe.
    %
    %   See also mptbridge.verify, mptbridge.tolerance.

    is_result = mod(nargin, 2) == 1 && (ischar(source) || isstring(source));
    if nargin < 2 && ~is_result
        error('mptbridge:usage', 'Give a result file, or a controller and a set: mptbridge.check(ctrl, P).');
    end
    [folder, cleanup] = mptbridge.internal.scratch_folder(tempdir()); %#ok<ASGLU>
    if is_result
        mptbridge.internal.call('check', {source}, '', varargin, folder);
    else
        file = set_file(varargin{1}, folder);
        mptbridge.internal.call('check', {source}, '', varargin(2:end), folder, file);
    end
    saved = load(fullfile(folder, 'result.mat'));
    [proven, info] = deal(saved.info.passes == 1, rmfield(saved.info, 'passes'));
end

function file = set_file(candidate, folder)
    if ischar(candidate) || isstring(candidate)
        file = mptbridge.internal.mat_path(candidate, 'The set');
    else
        file = mptbridge.internal.store(mptbridge.internal.plain_set(candidate, 'The set'), folder, 'set');
    end
end
