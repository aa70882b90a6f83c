// A concrete floor that runs through an insulated wall and becomes a balcony, in metres.
// Mesh it with: gmsh -2 balcony.geo -o balcony.msh
SetFactory("OpenCASCADE");
Rectangle(1) = {-1.2, -0.1, 0, 2.4, 0.2};
Rectangle(2) = {0, 0.1, 0, 0.2, 1};      Rectangle(3) = {0, -1.1, 0, 0.2, 1};
Rectangle(4) = {-0.14, 0.1, 0, 0.14, 1}; Rectangle(5) = {-0.14, -1.1, 0, 0.14, 1};
BooleanFragments{Surface{:}; Delete;}{}
Physical Surface("concrete") = {1};
Physical Surface("brick") = {2, 3};
Physical Surface("insulation") = {4, 5};
e = 1e-6;
inside() = Curve In BoundingBox{0.2 - e, -2, -1, 2, 2, 1};
inside() -= Curve In BoundingBox{1.2 - e, -2, -1, 2, 2, 1};
Physical Curve("inside") = inside();
Physical Curve("outside") = Curve In BoundingBox{-2, -2, -1, -0.14 + e, 2, 1};
Physical Point("corner") = Point In BoundingBox{0.2 - e, 0.1 - e, -1, 0.2 + e, 0.1 + e, 1};
Mesh.MeshSizeMax = 0.25;
