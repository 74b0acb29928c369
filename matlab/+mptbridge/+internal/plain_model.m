function plain = plain_model(model)
    % PLAIN_MODEL A model as a struct without objects, from which Python reads it as from a saved one.

    if isstruct(model)
        plain = structfun(@plain_value, model, 'UniformOutput', false);
        return
    end
    plain = struct();
    [fields, signals] = deal({'A', 'B', 'f', 'C', 'D', 'g', 'Ts', 'domain'}, 'xuy');
    if isa(model, 'ULTISystem')
        [fields, signals] = deal({'A', 'B', 'C', 'D', 'E', 'Ts', 'domain'}, 'xuyd');
    elseif isa(model, 'PWASystem')
        plain.ndyn = numel(model.A);
    elseif ~isa(model, 'LTISystem')
        % Of a model that another plant replaces, the limits still count.
        fields = {};
    end
    for name = fields
        plain.(name{1}) = plain_value(model.(name{1}));
    end
    for name = signals
        if isprop(model, name) && ~isempty(model.(name))
            plain.(name) = plain_signal(model.(name));
        end
    end
end

function plain = plain_signal(signal)
    [plain.min, plain.max] = deal(signal.min, signal.max);
    for name = {'deltaMin', 'deltaMax', 'setConstraint'}
        if signal.hasFilter(name{1})
            plain.(name{1}) = plain_value(signal.(name{1}));
        end
    end
end

function plain = plain_value(value)
    plain = value;
    if isa(value, 'Polyhedron')
        plain = struct('H', {}, 'He', {});
        for i = 1:numel(value)
            plain(i) = struct('H', mptbridge.internal.inequalities(value(i)), 'He', []);
        end
    elseif isobject(value) || isa(value, 'function_handle')
        % Not left out, so that Python refuses it wherever it would count.
        plain = class(value);
    end
end
