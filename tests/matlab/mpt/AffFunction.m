classdef AffFunction < handle
    % Stand-in for MPT3's class: F x + g, with g stored as given.

    properties (SetAccess = private)
        F
        g
        D
    end

    methods

        function fun = AffFunction(F, g)
            assert(numel(g) == size(F, 1), 'F and g must have as many rows.');
            [fun.F, fun.g, fun.D] = deal(F, g, size(F, 2));
        end

        function value = feval(fun, x)
            value = fun.F * x + fun.g;
        end

    end
end
