function ball = inscribed_ball(H)
    % The Chebyshev ball of the rows [A b], for the stand-ins. An empty set has r = -Inf and no x.

    ball = struct('x', [], 'r', -Inf);
    [count, width] = size(H);
    if count == 0
        return
    end
    A = [H(:, 1:end - 1), sqrt(sum(H(:, 1:end - 1).^2, 2))];
    cost = [zeros(width - 1, 1); -1];
    reach = 1e4 * ones(width, 1);
    [z, ~, failure, extra] = glpk(cost, A .* (abs(A) > 1e-12), H(:, end), [-reach(2:end); 0], reach, ...
                                  repmat('U', 1, count), repmat('C', 1, width), 1, struct('msglev', 0));
    if failure == 0 && extra.status == 5 && all(A * z <= H(:, end) + 1e-7)
        ball = struct('x', z(1:end - 1), 'r', z(end));
    end
end
