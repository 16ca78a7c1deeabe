site_name: llrf-emulator
site_dir: build/site
strict: true
use_directory_urls: false # so that the site also opens from a folder, with no server
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
hooks: [docs/site_hooks.py]
extra_css: [site.css]
extra:
  generator: false

theme:
  name: material
  font: false # the default fonts come from the internet
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [emulator, ioc, clients]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/your-cavity.md
      - tutorials/your-controller.md
      - tutorials/first-shift.md
  - How-to guides:
      - how-to/use-python.md
      - how-to/use-the-clients.md
      - how-to/simulate-and-design.md
      - how-to/design-a-controller.md
      - how-to/add-an-effect.md
      - how-to/connect-firmware.md
      - how-to/put-the-twin-in-an-fpga.md
      - how-to/use-the-bridge.md
      - how-to/check-a-controller.md
      - how-to/diagnose-a-controller.md
      - how-to/test-in-ci.md
      - how-to/record-and-replay.md
      - how-to/fit-a-station.md
      - how-to/sweep.md
      - how-to/use-the-page.md
      - how-to/run-procedures.md
      - how-to/inject-faults.md
      - how-to/run-drills.md
      - how-to/teach.md
      - how-to/use-epics-tools.md
      - how-to/write-a-profile.md
      - how-to/write-software-llrf.md
      - how-to/serve-on-a-network.md
      - how-to/serve-a-linac.md
      - how-to/deploy.md
  - Explanations:
      - explanations/physics.md
      - explanations/rings-noise-and-limits.md
      - explanations/linear-model.md
      - explanations/fitting.md
      - explanations/clocks.md
      - explanations/twin.md
      - architecture.md
  - Reference:
      - reference/station-files.md
      - reference/tables.md
      - reference/settings.md
      - PVs: reference/pvs.md
      - reference/epics.md
      - reference/profiles.md
      - reference/commands.md
      - reference/python-api.md
      - reference/protocol.md
      - reference/limits.md
      - performance.md
      - reference/glossary.md
  - contributing.md
