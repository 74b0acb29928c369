classdef EMPCController < handle
    % Stand-in for MPT3's class. Made from unions, it has a blank model and no N, nu or xinitFormat.

    properties
        optimizer
        model
        N
        nu
        nx
        xinitFormat
    end

    properties (Dependent)
        partition
    end

    methods

        function ctrl = EMPCController(unions)
            ctrl.model = LTISystem();
            if nargin > 0
                first = unions(1);
                [ctrl.optimizer, ctrl.nx] = deal(unions, first.Dim);
            end
        end

        function partition = get.partition(ctrl)
            assert(numel(ctrl.optimizer) == 1, 'The stand-in has the partition of one union only.');
            partition = ctrl.optimizer;
        end

        function [u, feasible] = evaluate(ctrl, x, varargin)
            assert(~isempty(ctrl.N) && ~isempty(ctrl.nu), 'N and nu are not set.');
            assert(isequal(size(x), [ctrl.nx, 1]), 'x must be a column of nx entries.');
            layout = ctrl.xinitFormat;
            if isstruct(layout)
                for k = 2:numel(layout.names)
                    value = varargin{2 * find(strcmp(varargin(1:2:end), layout.names{k}))};
                    assert(isequal(size(value), layout.dims{k}), 'An extra has the wrong size.');
                    x = [x; value(:)];
                end
            end
            [plan, feasible] = feval(ctrl.optimizer, x, 'primal', 'tiebreak', 'obj');
            u = NaN(ctrl.nu, 1);
            if feasible
                assert(numel(plan) == ctrl.N * ctrl.nu, 'The law does not fit N and nu.');
                u = plan(1:ctrl.nu);
            end
        end

    end
end
