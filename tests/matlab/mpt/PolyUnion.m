classdef PolyUnion < handle
    % Stand-in for MPT3's class. Empty members are dropped silently.

    properties (SetAccess = private)
        Set = []
        Num = 0
        Dim = []
    end

    methods

        function U = PolyUnion(P)
            if nargin == 0
                return
            end
            assert(isa(P, 'Polyhedron'), 'A union is made of Polyhedron objects.');
            for i = 1:numel(P)
                member = P(i);
                if ~member.isEmptySet()
                    U.Set = appended(U.Set, member);
                    U.Num = U.Num + 1;
                    U.Dim = member.Dim;
                end
            end
        end

        function [values, feasible] = feval(unions, x, name, ~, tiebreak)
            % One column for each region that holds x; with a tie-break, only the first of least cost.
            [values, costs] = deal([]);
            for k = 1:numel(unions)
                U = unions(k);
                members = U.Set;
                for i = find(contains(members, x))'
                    member = members(i);
                    values = [values, feval(member.getFunction(name), x)];
                    if nargin > 3
                        costs = [costs, feval(member.getFunction(tiebreak), x)];
                    end
                end
            end
            feasible = ~isempty(values);
            if ~feasible
                values = NaN;
            elseif nargin > 3
                [~, best] = min(costs);
                values = values(:, best);
            end
        end

        function plot(U, varargin)
            plot(U.Set, varargin{:});
        end

    end
end
