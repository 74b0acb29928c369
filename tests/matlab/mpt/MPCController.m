classdef MPCController < handle
    % Stand-in for MPT3's class, for quadratic costs, bounds, a free state reference and a delta-u penalty.

    properties
        model
        N
    end

    methods

        function ctrl = MPCController(model, N)
            [ctrl.model, ctrl.N] = deal(copy(model), N);
        end

        function explicit = toExplicit(ctrl)
            % A hybrid model gives one union for each sequence of modes, and the unions overlap.
            plant = ctrl.model;
            layout = struct('names', {{'x.init'}}, 'dims', {{[plant.nx, 1]}});
            if hasFilter(plant.u, 'deltaPenalty')
                [layout.names{end + 1}, layout.dims{end + 1}] = deal('u.previous', [plant.nu, 1]);
            end
            if hasFilter(plant.x, 'reference')
                [layout.names{end + 1}, layout.dims{end + 1}] = deal('x.reference', [plant.nx, 1]);
            end
            layout.n_xinit = sum(cellfun(@prod, layout.dims));
            count = numel(plant.domain);
            unions = [];
            for code = 0:count^ctrl.N - 1
                sequence = 1 + mod(floor(code ./ count.^(0:ctrl.N - 1)), count);
                [cost, limits] = condensed_problem(plant, sequence, layout.n_xinit);
                regions = critical_regions(cost, limits, ctrl.N * plant.nu);
                if ~isnumeric(regions)
                    unions = appended(unions, PolyUnion(regions));
                end
            end
            explicit = EMPCController(unions);
            [explicit.model, explicit.N, explicit.xinitFormat] = deal(plant, ctrl.N, layout);
            [explicit.nx, explicit.nu] = deal(plant.nx, plant.nu);
        end

    end
end
