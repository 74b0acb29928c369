function regions = critical_regions(cost, limits, planned)
    % Solves a small problem from condensed_problem for every z, by trying each set of active limits.

    regions = [];
    [U, z] = deal(1:planned, planned + 1:size(cost, 1));
    candidates = find(any(limits(:, U), 2))';
    sets = {[]};
    for count = 1:planned
        sets = [sets; num2cell(nchoosek(candidates, count), 2)];
    end
    for i = 1:numel(sets)
        active = limits(sets{i}, :);
        if rank(active(:, U)) < size(active, 1)
            continue
        end
        optimality = [cost(U, U), active(:, U)'; active(:, U), zeros(size(active, 1))];
        solution = -optimality \ [cost(U, z); active(:, z)];
        lift = [solution(U, :); eye(numel(z))];
        H = [limits * lift; -solution(planned + 1:end, :)];
        H = H(any(abs(H) > 1e-10, 2), :) .* [ones(1, numel(z) - 1), -1];
        ball = inscribed_ball(H);
        if ball.r > 1e-6
            region = Polyhedron('H', H);
            value = lift' * cost * lift;
            region.addFunction(AffFunction(lift(U, 1:end - 1), lift(U, end)), 'primal');
            objective = QuadFunction(value(1:end - 1, 1:end - 1), 2 * value(end, 1:end - 1), value(end, end));
            region.addFunction(objective, 'obj');
            regions = appended(regions, region);
        end
    end
end
