app_name: bgrasp
header: ""
footer: ""
template: |
  bgrasp infers a graph's edge weights, with uncertainty, from readings on its nodes.

    bgrasp                      a simulated demo on the US graph
    bgrasp experiment=covid     the paper's COVID-19 experiment
    bgrasp edges.csv series.csv holdout=0.25
    bgrasp series.csv           with no edge list, it finds the graph
    bgrasp check series.csv     shows how the data are read, without a fit
    bgrasp apply RUN new.csv    uses a fit for alarms, updates and what-if scenarios
    bgrasp -m experiment=covid,covid_linear seed=0,1,2 hydra/launcher=joblib
    bgrasp gather FOLDER        compares a sweep's results in one table and figure

  Choose from these groups with group=option:

  $APP_CONFIG_GROUPS
  Change any of these settings with key=value, as in inference.draws=500:

  $CONFIG
