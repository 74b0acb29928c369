function file = mat_path(file, label)
    % MAT_PATH An absolute path that gains .mat if it has no extension, as with MATLAB's load and save.

    file = mptbridge.internal.absolute_path(file, label);
    [~, name, extension] = fileparts(file);
    if ~isempty(name) && isempty(extension) && ~isfile(file)
        file = [file '.mat'];
    end
end
