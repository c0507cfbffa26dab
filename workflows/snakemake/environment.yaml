# For --software-deployment-method conda. snpsel is installed from this checkout.
channels: [conda-forge]
dependencies:
  - python >=3.11
  - pip
  - pip:
      - ../..[mpich]
