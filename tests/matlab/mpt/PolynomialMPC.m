classdef PolynomialMPC < EMPCController
    % Stand-in for a third party's class, whose evaluate applies another law than the stored one.
end
