"""Has gmsh write one mesh in several formats. Needs `pip install gmsh`.

The box 2 x 1 x 2 has hexahedra and wedges below z = 1, and pyramids and tetrahedra above.
"""

from pathlib import Path

import gmsh

FILES = {
    "hybrid_41.msh": {},
    "hybrid_41_binary_all_parametric.msh": {"Binary": 1, "SaveAll": 1, "SaveParametric": 1},
    "hybrid_41_partitioned.msh": {"NbPartitions": 2},
    "hybrid_22.msh": {"MshFileVersion": 2.2},
    "hybrid_22_binary_quadratic.msh": {"MshFileVersion": 2.2, "Binary": 1, "ElementOrder": 2},
}

for name, options in FILES.items():
    gmsh.initialize()
    model, occ = gmsh.model, gmsh.model.occ
    occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
    occ.synchronize()
    model.mesh.setRecombine(2, 1)
    lower = occ.extrude(model.getEntities(2), 0, 0, 1, [2], recombine=True)
    occ.extrude([lower[0], lower[6]], 0, 0, 1)
    occ.synchronize()

    def within(dim, *bounds):
        box = [value + (1e-3 if i > 2 else -1e-3) for i, value in enumerate(bounds)]
        return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]

    model.addPhysicalGroup(3, within(3, 0, 0, 0, 2, 1, 1), 1, "lower layer")
    model.addPhysicalGroup(3, within(3, 0, 0, 0, 2, 1, 2), 2, "rock")
    model.addPhysicalGroup(2, within(2, 0, 0, 0, 2, 1, 0), 1, "rock")
    model.addPhysicalGroup(2, within(2, 0, 0, 0, 2, 0, 2), 2)
    model.addPhysicalGroup(2, within(2, 0, 0, 0, 1, 0, 1), 3)
    model.addPhysicalGroup(2, within(2, 0, 0, 1, 2, 1, 1), 4, "seam")
    model.mesh.setSize(model.getEntities(0), 0.9)
    for option, value in options.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    model.mesh.generate(3)
    if "NbPartitions" in options:
        model.mesh.partition(options["NbPartitions"])
    gmsh.write(str(Path(__file__).with_name(name)))
    gmsh.finalize()
