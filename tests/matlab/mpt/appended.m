function column = appended(column, object)
    % [column; object], which Octave cannot do with objects.

    if isnumeric(column)
        column = object;
    else
        column(numel(column) + 1, 1) = object;
    end
end
