function [options, others] = parse_options(names, pairs)
    % PARSE_OPTIONS Name-value pairs as a struct with a field for each of NAMES, [] where not given.
    %   Any other name is an error, unless the caller asks for those as OTHERS.

    [options, others, seen] = deal(cell2struct(cell(numel(names), 1), names(:), 1), {}, {});
    if mod(numel(pairs), 2) ~= 0
        error('mptbridge:option', 'Give options as pairs of a name and a value.');
    end
    for i = 1:2:numel(pairs)
        name = mptbridge.internal.as_text(pairs{i}, 'The name of an option');
        if any(strcmpi(name, seen))
            warning('mptbridge:repeated', '''%s'' is given twice, and only the last value counts.', name);
        end
        seen{end + 1} = name; %#ok<AGROW>
        match = strcmpi(name, names);
        if ~any(match)
            others{end + 1} = name; %#ok<AGROW>
        else
            options.(names{match}) = pairs{i + 1};
        end
    end
    if nargout < 2 && ~isempty(others)
        error('mptbridge:option', 'There is no option ''%s''. The names are: %s.', ...
              others{1}, strjoin(names, ', '));
    end
end
