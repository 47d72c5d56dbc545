add_library(goboc_rounding SHARED native/rounding.cpp)
install(TARGETS goboc_rounding LIBRARY DESTINATION goboc/passes/calibration
                               RUNTIME DESTINATION goboc/passes/calibration)
