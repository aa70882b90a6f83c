// A chip under a graphite spreader and an aluminium sink, in millimetres.
// Mesh it with: gmsh -2 heat_sink.geo -o heat_sink.msh
SetFactory("OpenCASCADE");
Rectangle(1) = {14, 0, 0, 12, 2};
Rectangle(2) = {6, 2, 0, 28, 2};
Rectangle(3) = {0, 4, 0, 40, 4};
For i In {0:4}
  Rectangle(4 + i) = {9*i, 8, 0, 4, 12};
EndFor
BooleanUnion(9) = {Surface{3}; Delete;}{Surface{4:8}; Delete;};
BooleanFragments{Surface{1, 2, 9}; Delete;}{}
Physical Surface("chip", 1) = {1};
Physical Surface("graphite", 2) = {2};
Physical Surface("aluminium", 3) = {9};
Physical Curve("fins", 4) = Curve In BoundingBox{-1, 7.9, -1, 41, 21, 1};
MeshSize{PointsOf{Surface{:};}} = 3;
