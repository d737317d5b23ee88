# @package hydra
# Where neither these nor output.dir are set, a folder that is taken gets a number after its name.
run:
  dir: outputs/${name}/${now:%Y-%m-%d_%H-%M-%S}
sweep:
  dir: outputs/${name}/${now:%Y-%m-%d_%H-%M-%S}
  subdir: ${hydra.job.num}
job:
  name: mpet_app
  chdir: false
  config:
    override_dirname:
      exclude_keys: [output.dir, output.overwrite]
