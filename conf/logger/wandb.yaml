# offline or online
mode: ${oc.env:WANDB_MODE,offline}
project: bgrasp
entity: null
group: null
tags: []
