function file = absolute_path(file, label)
    % ABSOLUTE_PATH A path that means the same to MATLAB and to Python, and is not looked up on MATLAB's path.

    file = mptbridge.internal.as_text(file, label);
    if isempty(file)
        error('mptbridge:option', '%s is empty. Give a file name.', label);
    elseif ispc()
        if isempty(regexp(file, '^([A-Za-z]:|[\\/])', 'once'))
            file = fullfile(pwd(), file);
        end
    elseif strncmp(file, '~/', 2)
        file = fullfile(getenv('HOME'), file(3:end));
    elseif file(1) ~= '/'
        file = fullfile(pwd(), file);
    end
end
