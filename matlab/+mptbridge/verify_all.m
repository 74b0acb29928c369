function [sets, rows] = verify_all(sources, varargin)
    % VERIFY_ALL Verify several controllers, such as those of a gain schedule, and print one table.
    %   sets = mptbridge.verify_all({ctrl1, ctrl2, 'third.mat'}) returns a cell
    %   with what mptbridge.verify would return for each, or [] where that
    %   failed. One failure loses no other result.
    %
    %   [sets, rows] = mptbridge.verify_all(...) also returns a struct array
    %   with name, error ([] if none), reused, file, and in result the second
    %   output of mptbridge.verify.
    %
    %   The options are those of mptbridge.verify that write no file, and:
    %     Folder   keep each result there; a rerun skips those that are done
    %     Workers  the number of processes (default: one for each core)
    %     Cluster  the address of a Dask scheduler, in their place
    %
    %   See also mptbridge.verify.

    if nargin < 1 || ~iscell(sources) || isempty(sources)
        error('mptbridge:usage', 'Give a cell of controllers: mptbridge.verify_all({ctrl1, ctrl2}).');
    end
    mptbridge.internal.require_mpt();
    [folder, cleanup] = mptbridge.internal.scratch_folder(tempdir()); %#ok<ASGLU>
    mptbridge.internal.call('verify_all', sources, '', varargin, folder);

    saved = load(fullfile(folder, 'result.mat'));
    sets = cell(size(sources));
    for k = 1:numel(sources)
        row = saved.info.(sprintf('row%d', k));
        row.result = [];
        file = fullfile(folder, sprintf('result%d.mat', k));
        if isfile(file)
            [sets{k}, row.result] = mptbridge.load(file);
        end
        rows(k, 1) = row; %#ok<AGROW>
    end
end
