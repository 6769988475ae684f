# Nine tables of Formula 1, from Ergast (CC0), joined by their keys. Put this file beside them.
# It says what the tables mean, and nothing of the question, which comes with --examples.
missing: ['\N']
node_data:
- file_name: circuits.csv
  ntype: circuits
  node_id_field: circuitId
  columns: {"*": ignore, lat: numbers, lng: numbers}
- file_name: constructors.csv
  ntype: constructors
  node_id_field: constructorId
  columns: {"*": ignore}
- file_name: drivers.csv
  ntype: drivers
  node_id_field: driverId
  columns: {"*": ignore}
- file_name: races.csv
  ntype: races
  node_id_field: raceId
  foreign_keys: {circuitId: circuits}
  time_field: date
  columns: {"*": ignore, round: numbers}
- file_name: results.csv
  ntype: results
  node_id_field: resultId
  foreign_keys: {raceId: races, driverId: drivers, constructorId: constructors}
  time_field: raceId
  columns: {"*": ignore, grid: numbers, positionOrder: numbers, points: numbers, laps: numbers}
- file_name: qualifying.csv
  ntype: qualifying
  node_id_field: qualifyId
  foreign_keys: {raceId: races, driverId: drivers, constructorId: constructors}
  time_field: raceId
  columns: {"*": ignore, position: numbers}
- file_name: driver_standings.csv
  ntype: driver_standings
  node_id_field: driverStandingsId
  foreign_keys: {raceId: races, driverId: drivers}
  time_field: raceId
  columns: {"*": ignore, points: numbers, position: numbers, wins: numbers}
- file_name: constructor_results.csv
  ntype: constructor_results
  node_id_field: constructorResultsId
  foreign_keys: {raceId: races, constructorId: constructors}
  time_field: raceId
  columns: {"*": ignore, points: numbers}
- file_name: constructor_standings.csv
  ntype: constructor_standings
  node_id_field: constructorStandingsId
  foreign_keys: {raceId: races, constructorId: constructors}
  time_field: raceId
  columns: {"*": ignore, points: numbers, position: numbers, wins: numbers}
