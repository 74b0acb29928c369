function flags = verify_flags(command)
    % VERIFY_FLAGS One row for each option of the call COMMAND, or of any: its name, flag and kind of value.
    %   The flag follows from the name, as --time-limit does from TimeLimit. Python judges the values.

    kinds.text = {'Time', 'Var', 'Method', 'Conversion', 'Solver', 'Activation', 'Cluster'};
    kinds.words = {'Table', 'Names', 'Units'};
    kinds.number = {'TimeLimit', 'Alpha', 'Delay', 'Ts', 'Workers'};
    kinds.numbers = {'Lower', 'Upper'};
    kinds.matrix = {'DisturbanceMatrix'};
    kinds.ranges = {'InputLimits', 'Disturbance', 'InputDisturbance', 'Noise', 'GainError', 'Initial', ...
                    'Saturate'};
    kinds.flag = {'IgnoreLimits', 'IgnoreUncertainty', 'Convex', 'Settle', 'Polyhedra', 'Quiet', 'FirstMatch'};
    kinds.set = {'SafeSet', 'DisturbanceSet', 'InitialSet'};
    kinds.input = {'Plant', 'Plants'};
    kinds.output = {'Output', 'Plot', 'Report', 'Restricted', 'Folder'};

    flags = cell(0, 3);
    for kind = fieldnames(kinds)'
        for name = kinds.(kind{1})
            flag = ['-' lower(regexprep(name{1}, '([A-Z])', '-$1'))];
            flags(end + 1, :) = {name{1}, flag, kind{1}}; %#ok<AGROW>
        end
    end
    review = {'Report', 'Restricted', 'Names', 'Units'};
    lacks.verify_all = [review, {'Output', 'Polyhedra', 'Plot'}];
    lacks.verify = {'Folder', 'Workers', 'Cluster'};
    lacks.tolerance = [lacks.verify, review, {'Settle'}];
    lacks.check = [lacks.tolerance, {'Initial', 'InitialSet', 'Method', 'Alpha', 'TimeLimit', 'Convex', ...
                                     'Solver', 'Polyhedra', 'Plot'}];
    if nargin > 0
        flags = flags(~ismember(flags(:, 1), lacks.(command)), :);
    end
    flags = sortrows(flags, 1);
end
