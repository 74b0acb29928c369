function [cost, limits] = condensed_problem(model, sequence, n)
    % The MPC problem along one sequence of modes: minimise w' cost w with limits w <= 0, w = [U; z; 1].

    [nx, nu] = deal(model.nx, model.nu);
    planned = nu * numel(sequence);
    unit = full(eye(planned + n + 1));
    [x, one] = deal(unit(planned + (1:nx), :), unit(end, :));
    [cost, limits, reference] = deal(0, within(model.x, x, one), 0);
    if hasFilter(model.u, 'deltaPenalty')
        previous = unit(planned + nx + (1:nu), :);
        limits = [limits; within(model.u, previous, one)];
    end
    if hasFilter(model.x, 'reference')
        reference = unit(end - nx:end - 1, :);
        limits = [limits; within(model.x, reference, one)];
    end
    domains = model.domain;
    for step = 1:numel(sequence)
        u = unit((step - 1) * nu + (1:nu), :);
        cost = cost + (x - reference)' * model.x.penalty.H * (x - reference) + u' * model.u.penalty.H * u;
        if hasFilter(model.u, 'deltaPenalty')
            cost = cost + (u - previous)' * model.u.deltaPenalty.H * (u - previous);
            previous = u;
        end
        domain = domains(sequence(step));
        guard = domain.H(domain.b < 1e4, :) * [x; u; -one];
        [A, B, f] = model.mode(sequence(step));
        x = A * x + B * u + f * one;
        limits = [limits; guard; within(model.u, u, one); within(model.x, x, one)];
    end
end

function limits = within(signal, value, one)
    limits = [value - min(signal.max, 1e4) * one; max(signal.min, -1e4) * one - value];
end
