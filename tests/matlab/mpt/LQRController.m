classdef LQRController < EMPCController
    % Stand-in for a subclass of EMPCController, with one region and a gain that the test gives.

    methods

        function ctrl = LQRController(model, region, K)
            region.addFunction(AffFunction(K, zeros(model.nu, 1)), 'primal');
            region.addFunction(QuadFunction(eye(model.nx)), 'obj');
            [ctrl.optimizer, ctrl.model, ctrl.N] = deal(PolyUnion(region), model, 1);
            [ctrl.nx, ctrl.nu] = deal(model.nx, model.nu);
        end

    end
end
