function H = inequalities(P)
    % INEQUALITIES The rows [A b] of one Polyhedron, with each equality as two rows. P is not changed.

    if ~P.hasHRep
        % Reading H would store it in the user's object.
        P = copy(P);
    end
    H = full(double([P.H; P.He; -P.He]));
    if isempty(H)
        % In MPT3, no rows means the empty set.
        H = [zeros(1, P.Dim), -1];
    end
end
