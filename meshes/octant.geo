// An eighth of the unit ball, for Cryer's problem. Mesh it with: gmsh -3 octant.geo
centre = 0.16; shell = 0.085;  // edge lengths: the first drainage is in a thin layer at the shell
Point(1) = {0, 0, 0, centre};
Point(2) = {1, 0, 0, shell}; Point(3) = {0, 1, 0, shell}; Point(4) = {0, 0, 1, shell};
Line(1) = {1, 2}; Line(2) = {1, 3}; Line(3) = {1, 4};
Circle(4) = {2, 1, 3}; Circle(5) = {3, 1, 4}; Circle(6) = {4, 1, 2};
Curve Loop(1) = {1, 4, -2}; Plane Surface(1) = {1};
Curve Loop(2) = {2, 5, -3}; Plane Surface(2) = {2};
Curve Loop(3) = {3, 6, -1}; Plane Surface(3) = {3};
Curve Loop(4) = {4, 5, 6};  Surface(4) = {4} In Sphere {1};
Surface Loop(1) = {1:4};
Volume(1) = {1};
Physical Surface("shell") = {4};
Physical Surface("symmetry") = {1:3};
Physical Volume("ball") = {1};
Mesh.OptimizeNetgen = 1;
