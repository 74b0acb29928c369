function value = as_text(value, label)
    % AS_TEXT A character vector from one, or from a string. LABEL names the value in the error.

    if isstring(value) && isscalar(value)
        value = char(value);
    end
    if ~ischar(value) || ~(isrow(value) || isempty(value)) || any(value == 0)
        error('mptbridge:option', '%s must be one line of text.', label);
    end
end
