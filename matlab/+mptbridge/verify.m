function [P, info] = verify(source, varargin)
    % VERIFY Certify an invariant set of an explicit controller's closed loop.
    %   P = mptbridge.verify(ctrl) returns the set as a column of Polyhedron
    %   objects, or one empty set if nothing was certified. ctrl is anything
    %   that mptbridge.export takes, the name of a file, or a gain, network or
    %   table as a struct with the variables of such a file. It is not changed.
    %
    %   [P, info] = mptbridge.verify(ctrl) also returns the figures of the run:
    %   certified, status, reason, time, dynamics, note, report, maximal,
    %   volume, domain_share, margin, barrier and more.
    %
    %   mptbridge.verify(ctrl, Name, Value, ...) takes these options:
    %     Time          'discrete' (default if Ts > 0) certifies the sampled loop;
    %                   'continuous' finds a barrier for its continuous version
    %     TimeLimit     seconds, after which the best set so far is returned
    %     Lower         lower state bounds: a vector, or one number for all
    %     Upper         upper state bounds
    %     SafeSet       a Polyhedron, a struct with A and b, or a .mat file
    %     InputLimits   a state at which the law asks for more is unsafe: a vector
    %                   of half-widths, one row [low high] an input, or '-1:2,3'
    %     IgnoreLimits  true to leave out the model's limits on x, u and y
    %     Convex        true to ask for one convex polytope
    %     Plant         another plant, as for mptbridge.export; where ctrl is a
    %                   file, also the name of a .mat file
    %     Var           the controller to use, if the file ctrl has several
    %     Method        'auto' (default) or 'paper'
    %     Alpha         the rate for 'paper'
    %     Conversion    to continuous time: 'zoh' or 'euler'
    %     Solver        'highs' (default), 'mosek', or any that CVXPY has
    %     Output        also write the result (.mat), or the set (.m or .json)
    %     Polyhedra     true to store Polyhedron objects in that .mat file
    %     Plot          write a picture (.png, .svg or .pdf)
    %     Report        write a review page (.html)
    %     Names         for pictures: a cell with the names of states and inputs
    %     Units         their units
    %     Restricted    write the controller, cut down to the set (.mat)
    %     Quiet         true to print neither progress nor the report
    %
    %   The loop as it really runs. Ranges are given like InputLimits, and add to
    %   the uncertainty of a ULTISystem:
    %     Disturbance        ranges of w, added to the next state or the derivative
    %     DisturbanceSet     a set that holds w, given like SafeSet
    %     DisturbanceMatrix  E, where E * w is added in place of w
    %     InputDisturbance   ranges of what is added to the input
    %     Noise              ranges of v, where the law sees x + v
    %     GainError          each input is multiplied by 1 +- its share
    %     Plants             {A1, B1; A2, B2; ...}: the plant is in their hull
    %     Delay              the input acts this many steps late; the waiting
    %                        inputs are further states of P, after the others
    %     IgnoreUncertainty  true to leave out the model's own uncertainty
    %
    %   Further questions:
    %     Initial     ranges of states: info.initial_safe is 1 if all are proven
    %                 safe, 0 with info.counterexample, or else []
    %     InitialSet  the same for a set, given like SafeSet
    %     Settle      true to prove also where the states of the set end up:
    %                 see info.final_set, info.settling_time and info.converges
    %
    %   What a file leaves open:
    %     Ts          the sampling time
    %     Saturate    ranges to which the law's value is clipped
    %     Activation  'relu', for weights whose file does not name it
    %     Table       the names of what holds H, K, F and G: {'H', 'K', 'F', 'G'}
    %     FirstMatch  true if the first of a table's overlapping regions acts
    %
    %   Example:
    %     [P, info] = mptbridge.verify(ctrl, 'Upper', [4; 2]);
    %     if info.certified, P.plot(); end
    %
    %   See also mptbridge.check, mptbridge.tolerance, mptbridge.verify_all,
    %   mptbridge.export, mptbridge.load, mptbridge.barrier, mptbridge_example.

    if nargin < 1
        error('mptbridge:usage', 'Give a controller: mptbridge.verify(ctrl).');
    end
    mptbridge.internal.require_mpt();
    [folder, cleanup] = mptbridge.internal.scratch_folder(tempdir()); %#ok<ASGLU>

    try
        variable = inputname(1);
    catch
        % Octave raises an error for an expression.
        variable = '';
    end
    words = mptbridge.internal.call_words('verify', source, variable, varargin, folder);
    mptbridge.internal.run_command('verify', words, folder);
    [P, info] = mptbridge.load(fullfile(folder, 'result.mat'));
end
