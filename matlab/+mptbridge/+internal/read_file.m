function stored = read_file(file, kind, names, identifier)
    % READ_FILE The variables NAMES, as far as they exist, of a 'result' or 'problem' file, as KIND says.
    %   Any error has the given IDENTIFIER.

    if ~isfile(file)
        error(identifier, '%s does not exist. Check the path.', file);
    end
    % Only what is needed is read. MATLAB warns about names that a file lacks.
    warnings = warning('off', 'MATLAB:load:variableNotFound');
    restore = onCleanup(@() warning(warnings));
    try
        stored = load(file, '-mat', 'format', 'version', names{:});
    catch
        stored = struct();
    end
    if ~all(isfield(stored, {'format', 'version'})) || ~strcmp(stored.format, ['mptbridge-' kind])
        error(identifier, '%s is not a %s file. Give a .mat file that verify wrote as one.', file, kind);
    end
    if ~isscalar(stored.version) || ~any(stored.version == 1:3)
        error(identifier, '%s has a newer format than this mptbridge reads. Upgrade it.', file);
    end
end
