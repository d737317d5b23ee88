// A quarter of a reservoir around a well, in metres. Mesh it with: gmsh -2 well.geo
a = 1; R = 10;
Point(1) = {0, 0, 0};
Point(2) = {a, 0, 0, 0.07}; Point(3) = {R, 0, 0, 0.7};
Point(4) = {0, R, 0, 0.7};  Point(5) = {0, a, 0, 0.07};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Physical Curve("well") = {4};
Physical Curve("far") = {2};
Physical Curve("symmetry") = {1, 3};
Physical Surface("rock") = {1};
