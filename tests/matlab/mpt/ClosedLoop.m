classdef ClosedLoop < handle
    % Stand-in for MPT3's class.

    properties (SetAccess = private)
        controller
        system
    end

    methods

        function loop = ClosedLoop(controller, plant)
            [loop.controller, loop.system] = deal(controller, plant);
        end

    end
end
