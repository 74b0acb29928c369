classdef QuadFunction < handle
    % Stand-in for MPT3's class: x' H x + F x + g, with no factor 1/2.

    properties (SetAccess = private)
        H
        F
        g = 0
        D
    end

    methods

        function fun = QuadFunction(H, F, g)
            [fun.H, fun.F, fun.D] = deal(H, zeros(1, size(H, 1)), size(H, 1));
            if nargin > 1
                assert(isrow(F), 'F must be a row.');
                [fun.F, fun.g] = deal(F, g);
            end
        end

        function value = feval(fun, x)
            value = x' * fun.H * x + fun.F * x + fun.g;
        end

    end
end
