# Simulated, not measured: yetter1991 with other rates, and 10% of noise.
common-properties:
  pressure: [25 atm]
  ignition-type: {target: OH, type: d/dt max}
  composition:
    kind: mole fraction
    species:
      - {species-name: H2, amount: [0.04]}
      - {species-name: O2, amount: [0.01]}
      - {species-name: N2, amount: [0.95]}
datapoints:
  - {temperature: [1130 K], ignition-delay: [1240 us]}
  - {temperature: [1154 K], ignition-delay: [702 us]}
  - {temperature: [1179 K], ignition-delay: [414 us]}
  - {temperature: [1203 K], ignition-delay: [247 us]}
  - {temperature: [1227 K], ignition-delay: [136 us]}
  - {temperature: [1251 K], ignition-delay: [90.4 us]}
  - {temperature: [1276 K], ignition-delay: [40.5 us]}
  - {temperature: [1300 K], ignition-delay: [28.6 us]}
