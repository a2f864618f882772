! A walk whose steps have unrecorded noise.
program noise
  use pyprob_like
  implicit none
  call ppl_main("noise", walk)
contains
  subroutine walk()
    real(dp) :: drift, level
    integer :: t
    drift = ppl_sample(ppl_normal(0.0_dp, 1.0_dp), "drift")
    level = 0
    do t = 1, 3
      level = level + drift + (ppl_random_normal() + ppl_random_normal()) / sqrt(2.0_dp)
      call ppl_observe(ppl_normal(level, 1.0_dp), "y")
    end do
    call ppl_tag(level, "level")
    call ppl_result(ppl_random_uniform())
  end subroutine
end program
