// An idealised horizontal slice through a brain and its lateral ventricles, in mm.
// Mesh it with: gmsh -2 slice.geo
// Each outline is given by its right half, from front to back, and mirrored.
skull_x[] = {0, 28, 52, 65, 69, 60, 36, 0};
skull_y[] = {84, 78, 55, 22, -14, -50, -76, -85};
wall_x[] = {0, 7, 15, 20, 16, 12, 14, 22, 27, 22, 14, 7, 0};
wall_y[] = {21, 26, 35, 31, 19, 3, -14, -28, -41, -45, -34, -22, -17};

Macro Outline
  n = #x[]; first = newp;
  For k In {0 : n - 1}
    Point(first + k) = {x[k], y[k], 0, size};
  EndFor
  For k In {1 : n - 2}
    Point(first + n - 1 + k) = {-x[n - 1 - k], y[n - 1 - k], 0, size};
  EndFor
  Spline(curve) = {first : first + 2 * n - 3, first};
  Curve Loop(curve) = {curve};
Return

x[] = skull_x[]; y[] = skull_y[]; size = 4; curve = 1; Call Outline;
x[] = wall_x[]; y[] = wall_y[]; size = 1.2; curve = 2; Call Outline;
Plane Surface(1) = {1, 2};
Physical Curve("skull") = {1};
Physical Curve("ventricles") = {2};
Physical Surface("tissue") = {1};
