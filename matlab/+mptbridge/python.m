function interpreter = python(choice)
    % PYTHON Get or set the Python interpreter that mptbridge.verify runs.
    %   mptbridge.python() returns the interpreter in use. Unless one is set,
    %   it is the first that has mptbridge among: the environment that holds
    %   these files, the one that pyenv names, and those on the system path.
    %
    %   mptbridge.python(path) tries an interpreter and sets it for this MATLAB
    %   session. Put the call in startup.m to keep it. The environment variable
    %   MPTBRIDGE_PYTHON does the same.
    %
    %   mptbridge.python('') goes back to searching.
    %
    %   See also mptbridge.verify.

    persistent working
    if nargin > 0
        choice = mptbridge.internal.as_text(choice, 'The interpreter');
        if any(choice == '/' | choice == filesep)
            choice = mptbridge.internal.absolute_path(choice, 'The interpreter');
        end
        if isempty(choice)
            working = [];
        else
            working = struct('setting', choice, 'interpreter', first_working({choice}));
        end
        setenv('MPTBRIDGE_PYTHON', choice);
        if nargout == 0
            return
        end
    end
    setting = getenv('MPTBRIDGE_PYTHON');
    if isempty(working) || ~strcmp(working.setting, setting)
        working = struct('setting', setting, 'interpreter', first_working(candidates(setting)));
    end
    interpreter = working.interpreter;
end

function found = candidates(setting)
    if ~isempty(setting)
        found = {setting};
        return
    end
    % An installed copy lies below <prefix>/lib/python3.x or <prefix>/Lib; a checkout has its .venv.
    here = mfilename('fullpath');
    prefix = regexprep(here, '[\\/][Ll]ib(64)?([\\/]python[^\\/]*)?[\\/]site-packages[\\/].*$', '');
    if strcmp(prefix, here)
        prefix = fullfile(fileparts(fileparts(fileparts(here))), '.venv');
    end
    found = {fullfile(prefix, 'bin', 'python3'), fullfile(prefix, 'Scripts', 'python.exe'), ...
             fullfile(prefix, 'python.exe')};
    if exist('pyenv') %#ok<EXIST>
        environment = pyenv();
        % pythonw.exe has no console, so it would show no progress.
        found{end + 1} = regexprep(char(environment.Executable), 'pythonw\.exe$', 'python.exe');
    end
    found = [found(cellfun(@isfile, found)), {'python3', 'python'}];
    if ispc()
        found{end + 1} = 'py';
    end
end

function interpreter = first_working(interpreters)
    attempts = '';
    for i = 1:numel(interpreters)
        interpreter = interpreters{i};
        [status, output] = system(mptbridge.internal.python_command(interpreter, 'mptbridge', '--version'));
        if status == 0 && ~isempty(regexp(output, 'mptbridge \d', 'once'))
            return
        end
        lines = strsplit(strtrim(output), newline);
        if any(strncmpi(lines, 'Unknown option', 14))
            lines = {'it is older than Python 3.11'};
        end
        attempts = sprintf('%s\n  %s: %s', attempts, interpreter, lines{end});
    end
    error('mptbridge:noPython', ...
          ['Found no Python 3.11 or newer with mptbridge. Install the package with pip, then name that ' ...
           'interpreter with mptbridge.python(''/path/to/python''). Tried:%s'], attempts);
end
