function command = python_command(interpreter, module, argument)
    % PYTHON_COMMAND The shell command that runs a Python module with one argument.

    % -P keeps the working folder off Python's path, where a user's file could hide a package.
    words = {interpreter, '-P', '-u', '-m', module, argument};
    if ispc()
        % cmd.exe expands %NAME% inside quotes, and strips the outer pair from a line that starts with one.
        quoted = strcat('"', strrep(words, '%', '"^%"'), '"');
        command = ['@' strjoin(quoted, ' ') ' < NUL'];
        return
    end
    settings = library_settings();
    if ~isempty(settings)
        % env would take an interpreter with = in its path for one more setting.
        words = [{'/usr/bin/env'}, settings, {'/bin/sh', '-c', 'exec "$0" "$@"'}, words];
    end
    quoted = cellfun(@(word) ['''' strrep(word, '''', '''\''''') ''''], words, 'UniformOutput', false);
    command = [strjoin(quoted, ' ') ' < /dev/null'];
    if exist('OCTAVE_VERSION', 'builtin')
        % MATLAB's system joins the two streams by itself, in shells that lack this syntax too.
        command = [command ' 2>&1'];
    end
end

function settings = library_settings()
    % MATLAB's own C++, HDF5 and BLAS libraries break Python's extensions, so the child must not find them.
    settings = {};
    root = [matlabroot() '/'];
    for name = {'LD_LIBRARY_PATH', 'LD_PRELOAD', 'DYLD_LIBRARY_PATH', 'DYLD_FRAMEWORK_PATH'}
        entries = strsplit(getenv(name{1}), ':');
        from_matlab = strncmp(entries, root, numel(root));
        if any(from_matlab)
            settings{end + 1} = [name{1} '=' strjoin(entries(~from_matlab), ':')]; %#ok<AGROW>
        end
    end
end
