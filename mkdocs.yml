# The manual as a site: `make docs` builds it into site/. It loads nothing from the network.
site_name: mpet_app
site_description: A simulator for multiple-network poroelasticity
strict: true
hooks: [tools/site_hooks.py]
watch: [README.md, mpet_app]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: {logo: material/water}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette: {primary: blue grey, accent: deep orange}
extra_css: [assets/site.css]
extra:
  generator: false
  # Without a script of this name, the offline plugin would load one from the network.
  polyfills: [assets/iframe-worker.js]

plugins:
  - search:
      # Dots and underscores separate words too, so that `layers` finds discretization.wall_layers.
      separator: '[\s\-_.,:=/()\[\]{}"]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            filters: ["!^_"]
            line_length: 88
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

markdown_extensions:
  - md_in_html
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

nav:
  - Home: index.md
  - Contents: contents.md
  - Gallery: gallery.md
  - Tutorials:
      - A first run: tutorial.md
      - An embankment in lifts: embankment.md
      - A tracer in a brain: scan-to-map.md
  - How-to guides:
      - Installing: install.md
      - Upgrading: upgrading.md
      - Using a mesh: meshes.md
      - Scans: scans.md
      - Coefficients from images: images.md
      - Plotting: plotting.md
      - Checking the accuracy: accuracy.md
      - Fitting: fitting.md
      - Scripting in Python: python.md
      - Composing cases with Hydra: hydra.md
      - Restarting a run: restart.md
      - Running on a cluster: clusters.md
      - Extending the code: extending.md
  - Reference:
      - The case file: case-file.md
      - Values: values.md
      - Mesh reference: mesh-reference.md
      - Mesh formats: mesh-formats.md
      - Time: time.md
      - Ground and wells: ground.md
      - Tracers: tracers.md
      - Outputs: outputs.md
      - The command line: command-line.md
      - Plot reference: plot-reference.md
      - Fit reference: fit-reference.md
      - Python reference: api.md
      - Built-in cases: cases.md
  - Method:
      - Equations and elements: method.md
      - Solvers: solvers.md
      - Nonlinear coefficients: nonlinear.md
      - Tracer transport: transport.md
      - How the errors are estimated: accuracy-method.md
      - How a fit works: fit-method.md
      - Verification: verification.md
      - Performance: performance.md
      - Architecture: architecture.md
