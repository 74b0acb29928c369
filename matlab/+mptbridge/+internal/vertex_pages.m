function stack = vertex_pages(value, name, size_for)
    % VERTEX_PAGES A matrix or a cell of matrices as an array with one page for each.
    %   All must have the size that SIZE_FOR gives for the first. NAME is for the error.

    if ~iscell(value)
        value = {value};
    elseif isempty(value)
        value = {[]};
    end
    wanted = size_for(value{1});
    stack = zeros([wanted(1:2), numel(value)]);
    for i = 1:numel(value)
        page = value{i};
        if ~(isnumeric(page) && isreal(page) && all(isfinite(page(:))) && isequal(size(page), wanted(1:2)))
            error('mptbridge:plant', 'The plant''s %s must be %d x %d finite real numbers.', ...
                  name, wanted(1), wanted(2));
        end
        stack(:, :, i) = full(double(page));
    end
end
