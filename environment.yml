# conda env create -f environment.yml, from the checkout
name: enterprise_franken
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - numpy<2.4 # see setup.cfg
  - scikit-sparse<0.5 # brings SuiteSparse, so nothing is compiled
  - pip
  - pip:
      - .[pint]
