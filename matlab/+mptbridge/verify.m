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
    %   mptbridge.verify(ctrl, Name, Value, ...) takes these options.
    %
    %   Loading:
    %     Var                The controller's name where a file has several, or one of an ONNX file's
    %                        outputs.
    %     Plant              (PLANT) Supplies the plant, or replaces the stored one.
    %     Ts                 The sampling time where the source has none, or 0 for continuous time. A
    %                        continuous-time plant is sampled at it.
    %     Saturate           (RANGES) The law's value is clipped to these ranges. If the law gives the
    %                        change of the input, that is clipped.
    %     Activation         That of a network's hidden layers where its file does not name it: relu, or
    %                        leaky-relu:0.01 with its slope.
    %     Table              (TEXTS) The four cells, fields or columns of a table that hold H, K, F and G of
    %                        H x <= K and F x + G.
    %     FirstMatch         (true or false) Where a table's regions overlap, the first acts.
    %
    %   Time:
    %     Time               ('continuous' or 'discrete') The time domain of the proof. It is the system's
    %                        own, unless the paper's method or a conversion implies continuous time.
    %     Conversion         ('zoh' or 'euler') How a sampled system becomes a continuous one. Without it,
    %                        zoh is used where it exists.
    %
    %   Limits:
    %     Lower              Lower state bounds: one for each state, or one for all. A network needs bounds.
    %     Upper              Upper state bounds. An infinite entry is no bound.
    %     SafeSet            (POLYTOPE) The state must stay in this polyhedron.
    %     InputLimits        (RANGES) A state at which the law asks for an input beyond these ranges is
    %                        unsafe.
    %     IgnoreLimits       (true or false) Leave out the model's limits on states, inputs and outputs.
    %
    %   Uncertainty:
    %     Disturbance        (RANGES) The ranges of w, which is added to the next state or to the
    %                        derivative.
    %     DisturbanceSet     (POLYTOPE) A polytope that holds w.
    %     DisturbanceMatrix  (MATRIX) E, where E w is added in place of w.
    %     InputDisturbance   (RANGES) The ranges of what is added to the plant's input.
    %     Noise              (RANGES) The ranges of v, where the law sees x + v.
    %     GainError          (RANGES) The ranges of e, where each input is multiplied by its own 1 + e.
    %     Plants             (VERTICES) The plant is anywhere in the convex hull of these.
    %     Delay              The input acts this many steps late. The waiting inputs are further states,
    %                        after the others. The default is 0.
    %     IgnoreUncertainty  (true or false) Leave out the model's own uncertainty, to which yours is
    %                        otherwise added.
    %
    %   Questions:
    %     Initial            (RANGES) Are all states in these ranges safe? The search stops once that is
    %                        known. With a delay, the waiting inputs are 0 unless they get ranges too.
    %     InitialSet         (POLYTOPE) The same question for the states in a polytope.
    %     Settle             (true or false) Also prove where the states of the set end up, and whether they
    %                        converge.
    %
    %   Search:
    %     Method             ('auto' or 'paper') auto seeks the largest set, and paper stops at the first
    %                        valid barrier. The default is auto.
    %     Alpha              The rate for the paper's method, which it selects. Without it, bisection finds
    %                        one.
    %     Convex             (true or false) Return one convex polytope, even if a union would be larger.
    %     Solver             The solver of the barrier LPs in continuous time: highs, mosek, or any that
    %                        CVXPY has. The default is highs.
    %     TimeLimit          The seconds after which the best set so far is returned, as it is on Ctrl-C.
    %                        The default is 300.
    %
    %   Outputs:
    %     Output             Write the result (.mat), or the set as a MATLAB function (.m) or as JSON
    %                        (.json).
    %     Polyhedra          (true or false) Also store the set in that .mat file as Polyhedron objects.
    %     Plot               Draw the result in a .png, .svg or .pdf file.
    %     Report             Write the review page (.html).
    %     Restricted         Write the controller, cut down to the set (.mat).
    %     Names              (TEXTS) For pictures: the names of the states, and then optionally of the
    %                        inputs.
    %     Units              (TEXTS) Their units.
    %     Quiet              (true or false) Show no progress. In MATLAB, print no report either.
    %
    %   Values:
    %     PLANT              a plant as for mptbridge.export or, unless ctrl is an MPT3 object, a .mat file
    %     RANGES             a vector of half-widths, one row [low high] for each entry, or text such as
    %                        '0.5,-1:2'
    %     TEXTS              a cell of texts
    %     POLYTOPE           one Polyhedron, a struct with A and b, or a .mat file
    %     MATRIX             a matrix
    %     VERTICES           a cell with one row {A, B} for each vertex, or a .mat file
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
    mptbridge.internal.call('verify', {source}, variable, varargin, folder);
    [P, info] = mptbridge.load(fullfile(folder, 'result.mat'));
end
