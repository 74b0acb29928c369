function P = interval(low, high, gain, offset, cost)
    % The region low <= x <= high, with the law gain * x + offset and, if given, a constant cost.

    P = Polyhedron([1; -1], [high; -low]);
    P.addFunction(AffFunction(gain, offset), 'primal');
    if nargin > 4
        P.addFunction(AffFunction(0, cost), 'obj');
    end
end
