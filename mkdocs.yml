site_name: megjax
site_description: MEG sources and their directed couplings, on JAX
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/site_hooks.py]
extra_css: [site.css]
extra: {generator: false}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # Web fonts would need a network.
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - attr_list
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search: {separator: '[\s\-.,:()]+'}
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [docs/tools/plain_signatures.py]
            # Entries give shapes, and a decorator adds `return_status`. A test checks the names.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            signature_crossrefs: false
            line_length: 90
            merge_init_into_class: true
            filters: ["!^_"]

nav:
  - Start:
      - What megjax does: index.md
      - A first analysis: notebooks/1-from-a-recording-to-couplings.md
      - Glossary: glossary.md
  - How to:
      - Analyse a raw file: analyse.md
      - Open your recordings: recordings.md
      - Choose a head, or use EEG: heads.md
      - Correct for SSS and movement: corrections.md
      - Take a result back to MNE: mne.md
      - Compare conditions and people: studies.md
      - Sweep a setting: sweeps.md
      - Differentiate a result: gradients.md
      - Run the steps yourself: steps.md
      - Link your own series: tables.md
      - Fit dipoles: sources.md
      - Design, shield and image: instruments.md
      - Simulate a recording: simulation.md
  - Why to believe it:
      - The method: method.md
      - Validation: validation.md
      - Speed: speed.md
  - Examples:
      - Kishida's routes: notebooks/2-kishidas-routes-step-by-step.md
      - Dipoles and quadrupoles: notebooks/3-dipoles-and-quadrupoles.md
      - Differentiable fitting: notebooks/4-differentiable-fitting.md
      - A posterior of dipoles: notebooks/10-a-posterior-of-dipoles.md
      - A large sweep: notebooks/5-sweeps.md
      - Placing OPMs: notebooks/6-opm-layout.md
      - The default route: notebooks/7-the-default-route-step-by-step.md
      - From runs to a group: notebooks/8-from-runs-to-a-group.md
      - Active shielding: notebooks/9-active-shielding.md
      - Beside MEG:
          - MEG and fMRI: notebooks/posters/meg-and-fmri.md
          - Entropy in fMRI: notebooks/posters/fmri-entropy.md
          - Conductivity: notebooks/posters/conductivity.md
          - NMR and the heart: notebooks/posters/nmr-beside-mcg.md
          - Liver susceptometry: notebooks/posters/liver-susceptometry.md
  - Reference:
      - Commands: commands.md
      - The result format: results.md
      - The API at a glance: api.md
      - Changes and upgrades: changelog.md
      - Functions and classes:
          - mj: reference/mj.md
          - mj.simulate: reference/mj.simulate.md
          - mj.io: reference/mj.io.md
          - mj.viz: reference/mj.viz.md
          - mj.timeseries: reference/mj.timeseries.md
          - mj.timeseries.rhythms: reference/mj.timeseries.rhythms.md
          - mj.separation: reference/mj.separation.md
          - mj.forward: reference/mj.forward.md
          - mj.forward.arrays: reference/mj.forward.arrays.md
          - mj.inverse: reference/mj.inverse.md
          - mj.inverse.images: reference/mj.inverse.images.md
          - mj.dynamics: reference/mj.dynamics.md
          - mj.instruments: reference/mj.instruments.md
  - Changing megjax:
      - Contributing: contributing.md
      - Architecture: architecture.md
