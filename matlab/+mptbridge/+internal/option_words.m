function words = option_words(pairs, folder)
    % OPTION_WORDS A column of three words for each name-value pair: the name, the value's form, and its text.
    %   Sets, structs and vertices go into files in FOLDER. The plant goes with the controller.

    words = cell(3, 0);
    for k = 1:2:numel(pairs)
        name = char(pairs{k});
        if ~strcmpi(name, 'Plant')
            [form, text, variables] = describe(pairs{k + 1}, ['''' name '''']);
            if ~isempty(variables)
                % The name goes into messages. The number keeps two values of one option apart.
                file = sprintf('%s_%d', regexprep(name, '\W', ''), (k + 1) / 2);
                text = mptbridge.internal.store(variables, folder, file);
            end
            words(:, end + 1) = {name; form; text}; %#ok<AGROW>
        end
    end
end

function [form, text, variables] = describe(value, label)
    [form, text, variables] = deal('other', '', []);
    if isa(value, 'Polyhedron') || isa(value, 'PolyUnion') || (isstruct(value) && isfield(value, 'b'))
        [form, variables] = deal('union', mptbridge.internal.plain_set(value, label));
        if isscalar(value) && ~isa(value, 'PolyUnion')
            form = 'polyhedron';
        end
    elseif isempty(value)
        form = 'empty';
    elseif ischar(value) || (isstring(value) && isscalar(value))
        [form, text] = deal('text', mptbridge.internal.as_text(value, label));
    elseif iscellstr(value) || isstring(value)
        value = reshape(cellstr(value), 1, []);
        if any([value{:}] == ',')
            error('mptbridge:option', 'An entry of %s has a comma. Leave it out.', label);
        end
        [form, text] = deal('texts', mptbridge.internal.as_text(strjoin(value, ','), label));
    elseif islogical(value) && isscalar(value)
        [form, text] = deal('logical', sprintf('%d', value));
    elseif isnumeric(value) && isreal(value) && ismatrix(value)
        forms = {'scalar', 'row'; 'column', 'matrix'};
        form = forms{min(size(value, 1), 2), min(size(value, 2), 2)};
        text = sprintf([repmat('%.17g,', 1, size(value, 2) - 1) '%.17g;'], full(double(value')));
        text = text(1:end - 1);
    elseif iscell(value) && ismatrix(value) && size(value, 2) == 2
        form = 'pairs';
        variables.A = mptbridge.internal.vertex_pages(value(:, 1), 'A', @size);
        variables.B = mptbridge.internal.vertex_pages(value(:, 2), 'B', @size);
    elseif isstruct(value) && isscalar(value) && ~isempty(fieldnames(value))
        [form, variables] = deal('struct', value);
    end
end
