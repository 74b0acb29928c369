function [scale, info] = tolerance(source, varargin)
    % TOLERANCE Find how many times its uncertainty a loop can take.
    %   scale = mptbridge.tolerance(ctrl, 'Disturbance', 0.1, 'Initial', [2, 1])
    %   returns the largest multiple of the uncertainty that is proven to leave
    %   all the initial states safe, or without those, to leave any invariant
    %   set. It may be below 1, and is [] if not even 0 is proven.
    %
    %   [scale, info] = mptbridge.tolerance(...) also returns unsafe_scale,
    %   unproven_scale, sizes (rows of a multiple and a volume), report, and in
    %   result the figures of the proof.
    %
    %   The options are those of mptbridge.verify, but for Settle, Report,
    %   Restricted, Names and Units. Output writes the result for that multiple,
    %   and Plot the set's volume against the multiple.
    %
    %   See also mptbridge.verify, mptbridge.check.

    if nargin < 1
        error('mptbridge:usage', 'Give a controller: mptbridge.tolerance(ctrl, ''Disturbance'', 0.1).');
    end
    [folder, cleanup] = mptbridge.internal.scratch_folder(tempdir()); %#ok<ASGLU>
    mptbridge.internal.call('tolerance', {source}, '', varargin, folder);
    saved = load(fullfile(folder, 'result.mat'));
    info = saved.info;
    scale = info.largest_scale;
end
