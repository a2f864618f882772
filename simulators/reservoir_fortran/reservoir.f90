! A leaking reservoir with a steady inflow, gauged on five days. Its state lives in a module, as in much legacy
! code. Executions are interleaved, but that is safe here, because each has its own copy of the process.
module reservoir
  use pyprob_like
  implicit none
  real(dp) :: level, inflow
contains
  subroutine advance_one_day()
    level = 0.8_dp*level + inflow + ppl_sample(ppl_normal(0.0_dp, 0.5_dp), "rain")
  end subroutine

  subroutine simulate()
    integer :: day
    level = 10
    inflow = ppl_sample(ppl_normal(2.0_dp, 1.0_dp), "inflow")
    do day = 1, 5
      call advance_one_day()
      call ppl_observe(ppl_normal(level, 1.0_dp), "gauge")
    end do
    call ppl_result(level)
  end subroutine
end module

program main
  use reservoir
  call ppl_main("reservoir", simulate)
end program
