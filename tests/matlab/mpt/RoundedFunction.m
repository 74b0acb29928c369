classdef RoundedFunction < AffFunction
    % Stand-in for a user's class, whose feval may differ from F x + g.

    methods

        function fun = RoundedFunction(F, g)
            fun = fun@AffFunction(F, g);
        end

    end
end
