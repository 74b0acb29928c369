function options = parse_options(names, pairs)
    % PARSE_OPTIONS Name-value pairs as a struct with a field for each of NAMES, [] where not given.

    options = cell2struct(cell(numel(names), 1), names(:), 1);
    known = strjoin(names, ', ');
    if mod(numel(pairs), 2) ~= 0
        error('mptbridge:option', 'Give options as pairs of a name and a value. The names are: %s.', known);
    end
    for i = 1:2:numel(pairs)
        name = mptbridge.internal.as_text(pairs{i}, 'The name of an option');
        match = strcmpi(name, names);
        if ~any(match)
            error('mptbridge:option', 'There is no option ''%s''. The names are: %s.', name, known);
        end
        options.(names{match}) = pairs{i + 1};
    end
end
