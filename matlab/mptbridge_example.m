% MPTBRIDGE_EXAMPLE From an LTISystem to a certified and plotted invariant set.
%   A short horizon with no terminal set does not keep every feasible state
%   feasible. The plot shows which states it does keep.

model = LTISystem('A', [1, 1; 0, 1], 'B', [1; 0.5], 'Ts', 1);
model.x.min = [-5; -5];
model.x.max = [5; 5];
model.u.min = -1;
model.u.max = 1;
model.x.penalty = QuadFunction(eye(2));
model.u.penalty = QuadFunction(1);

online = MPCController(model, 2);
ctrl = online.toExplicit();

[P, info] = mptbridge.verify(ctrl);

figure();
plot(ctrl.partition, 'color', [0.9, 0.9, 0.9]);
hold('on');
plot(P, 'color', [0.2, 0.7, 0.3], 'alpha', 0.6);
hold('off');
xlabel('x_1');
ylabel('x_2');
title(sprintf('Certified invariant: %.1f%% of the domain', 100 * info.domain_share));
