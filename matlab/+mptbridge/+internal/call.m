function call(name, sources, variable, pairs, folder, varargin)
    % CALL Run the call NAME in Python, on a cell of SOURCES and with name-value PAIRS.
    %   That leaves result.mat in FOLDER. VARIABLE is the controller's name, for the report, and a further
    %   argument is the file of a set to check. Python knows the options, and judges their names and values.

    [options, ~] = mptbridge.internal.parse_options({'Plant', 'Var', 'Ts', 'Quiet'}, pairs);
    write_words(folder, 'call', [{name, pwd()}, varargin]);
    write_words(folder, 'options', mptbridge.internal.option_words(pairs, folder));
    systems = cell(4, numel(sources));
    for k = 1:numel(sources)
        systems(:, k) = system_words(sources{k}, k, variable, options, folder, strcmp(name, 'verify_all'));
    end
    write_words(folder, 'systems', systems);

    interpreter = mptbridge.python();
    command = mptbridge.internal.python_command(interpreter, 'mptbridge.cli.from_matlab', folder);
    [identifier, message] = deal('mptbridge:python', '');
    if isequal(options.Quiet, true)
        [status, message] = system(command);
    else
        status = system(command);
    end
    if isfile(fullfile(folder, 'failure'))
        [identifier, message] = read_failure(fullfile(folder, 'failure'));
    end

    if isfile(fullfile(folder, 'result.mat'))
        if status ~= 0
            warning('mptbridge:output', 'The result is returned, but an output was not written. %s', message);
        end
    elseif status == 130
        error('mptbridge:interrupted', 'The verification was interrupted.');
    elseif strcmp(identifier, 'mptbridge:python')
        advice = 'Run "mptbridge doctor" in a terminal to test the installation.';
        error(identifier, '%s stopped with status %d. %s\n%s', interpreter, status, advice, message);
    else
        error(identifier, '%s', message);
    end
end

function words = system_words(source, number, variable, options, folder, is_one_of_many)
    % Its name, its file, its plant's file, and why it cannot be read.
    [name, file, plant, refusal] = deal(sprintf('system %d', number), '', '', '');
    try
        if ischar(source) || isstring(source)
            name = mptbridge.internal.as_text(source, 'The file name');
        end
        if is_one_of_many
            folder = fullfile(folder, sprintf('%d', number));
            mkdir(folder);
        end
        [file, plant] = mptbridge.internal.store_source(source, variable, options, folder);
    catch failure
        if ~is_one_of_many
            rethrow(failure);
        end
        refusal = failure.message;
    end
    words = {name; file; char(plant); refusal};
end

function write_words(folder, name, words)
    % As UTF-8 with NUL between the words, so that no shell need read them.
    stream = fopen(fullfile(folder, name), 'w');
    if ~isempty(words)
        fwrite(stream, unicode2native(strjoin(words(:)', char(0)), 'UTF-8'));
    end
    fclose(stream);
end

function [identifier, message] = read_failure(file)
    stream = fopen(file, 'r');
    identifier = fgetl(stream);
    message = native2unicode(fread(stream, [1, Inf], '*uint8'), 'UTF-8');
    fclose(stream);
end
