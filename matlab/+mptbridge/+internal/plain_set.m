function plain = plain_set(given, label)
    % PLAIN_SET The variables of a set's file, from polyhedra, a PolyUnion or a struct with A and b.
    %   LABEL names the value in the error.

    if isa(given, 'PolyUnion') && numel(given) == 1
        given = given.Set;
    end
    if isa(given, 'Polyhedron') && numel(given) > 0
        members = cell(numel(given), 1);
        for i = 1:numel(members)
            members{i} = mptbridge.internal.inequalities(given(i));
        end
        plain = struct('H', vertcat(members{:}), 'rows', cellfun(@(H) size(H, 1), members));
    elseif isstruct(given) && isscalar(given) && all(isfield(given, {'A', 'b'}))
        for name = {'Ae', 'be', 'Aeq', 'beq', 'He', 'lb', 'ub'}
            if isfield(given, name{1}) && ~isempty(given.(name{1}))
                error('mptbridge:option', ...
                      '%s has %s, which would not count. Write it as rows of A x <= b.', label, name{1});
            end
        end
        plain = struct('A', {given.A}, 'b', {given.b});
    else
        error('mptbridge:option', '%s must be polyhedra, a struct with A and b, or a file.', label);
    end
end
