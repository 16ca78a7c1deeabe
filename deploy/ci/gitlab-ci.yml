# For .gitlab-ci.yml of a project that is tested against the emulator. Its requirements.txt names
# pytest, and llrf-emulator by the git URL of your copy.
llrf:
  image: python:3.11
  variables:
    LLRF_CACHE_DIR: $CI_PROJECT_DIR/.llrf-cache
  cache:
    key:
      files: [requirements.txt]
    paths: [.llrf-cache]
  script:
    - pip install -r requirements.txt
    - pytest
    - llrf-emu check xfel --junit llrf-check.xml --html llrf-check.html
  artifacts:
    when: always
    paths: [llrf-check.html, llrf-failures]
    reports:
      junit: llrf-check.xml
