function [folder, cleanup] = scratch_folder(parent)
    % SCRATCH_FOLDER A new folder in PARENT, which is removed when CLEANUP goes out of scope.

    [~, name] = fileparts(tempname());
    folder = fullfile(parent, ['mptbridge-' name]);
    [made, reason] = mkdir(folder);
    if ~made
        error('mptbridge:output', 'Cannot write in %s: %s. Check its permissions.', parent, reason);
    end
    cleanup = onCleanup(@() remove(folder));
end

function remove(folder)
    if exist('OCTAVE_VERSION', 'builtin')
        confirm_recursive_rmdir(false, 'local');
    end
    [~] = rmdir(folder, 's');
end
