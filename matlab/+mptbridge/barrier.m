function B = barrier(info)
    % BARRIER The barrier function of a continuous-time result, as a PolyUnion.
    %   B = mptbridge.barrier(info) takes the second output of mptbridge.verify
    %   or mptbridge.load. Each piece of B carries an affine function 'h'.
    %
    %   Pieces may overlap. The barrier at x is the largest value among the
    %   pieces that hold x, and the certified set is where that is at least 0:
    %
    %       h = max(B.feval(x, 'h'));
    %
    %   See also mptbridge.verify, mptbridge.load.

    if nargin < 1 || ~isstruct(info) || ~isscalar(info) || ~isfield(info, 'barrier')
        error('mptbridge:usage', 'Give the second output of mptbridge.verify or mptbridge.load.');
    end
    if isempty(info.barrier)
        error('mptbridge:noBarrier', ...
              'This result has no barrier. One comes with a set certified with ''Time'', ''continuous''.');
    end
    mptbridge.internal.require_mpt();
    pieces = mptbridge.internal.polyhedra(info.barrier.H, info.barrier.rows);
    for i = 1:numel(pieces)
        piece = pieces(i);
        piece.addFunction(AffFunction(info.barrier.F(i, :), info.barrier.g(i)), 'h');
    end
    B = PolyUnion(pieces);
end
